"""The equations in the form that planning, verification and learning share."""
