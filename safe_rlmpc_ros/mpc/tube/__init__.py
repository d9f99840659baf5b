"""The tube MPC for linear models, of Gros and Zanon's section 7.2, with tracking."""
