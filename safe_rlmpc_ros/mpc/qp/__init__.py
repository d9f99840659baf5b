"""The least-norm QP: its verification, and the back ends that propose its solution."""
