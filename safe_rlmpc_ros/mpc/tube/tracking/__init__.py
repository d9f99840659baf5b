"""The programs that are solved at each sample, for targets, trajectories and the filter."""
