"""One module for each group of figures. Each figure is a function of the findings."""
