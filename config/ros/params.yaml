# The nodes' ROS parameters, for params_file:= or --params-file. See docs/nodes.md.
/**:
  ros__parameters:
    problem: forward_command  # every node must load the same model and limits
    out: ""                   # the controller resumes from the folder that the supervisor writes
    seed: 0

/**/controller:
  ros__parameters:
    autostart: true
    shadow: false
    markers: false

/**/supervisor:
  ros__parameters:
    checkpoint_period: 5.0
