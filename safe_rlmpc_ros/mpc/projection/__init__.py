"""The scalar MPC of Gros and Zanon's section 7.1."""
