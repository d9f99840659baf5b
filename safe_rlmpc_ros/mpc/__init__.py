"""The robust MPC families: parameters, tube, QP back ends and sensitivities."""
