"""A simulated arm and its judge. They read the URDF themselves, and use no model of the MPC's."""
