# The nodes' ROS parameters, for params_file:= or --params-file. Each node takes those that it has:
# see docs/nodes.md.
/**:
  ros__parameters:
    problem: ""  # required, here or as problem:=FILE
    out: ""      # the controller resumes from the folder that the supervisor writes
    seed: 0
    autostart: true
    shadow: false
    markers: false
    checkpoint_period: 5.0
