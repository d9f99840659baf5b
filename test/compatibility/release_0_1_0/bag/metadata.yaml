rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data: null
  duration:
    nanoseconds: 616861438
  files:
  - duration:
      nanoseconds: 616861438
    message_count: 120
    path: bag.mcap
    starting_time:
      nanoseconds_since_epoch: 1798013116394551087
  message_count: 120
  relative_file_paths:
  - bag.mcap
  ros_distro: rosbags
  starting_time:
    nanoseconds_since_epoch: 1798013116394551087
  storage_identifier: mcap
  topics_with_message_count:
  - message_count: 120
    topic_metadata:
      name: /transition
      offered_qos_profiles: ''
      serialization_format: cdr
      type: std_msgs/msg/Float64MultiArray
      type_description_hash: 
        RIHS01_1025ddc6b9552d191f89ef1a8d2f60f3d373e28b283d8891ddcc974e8c55397f
  version: 8
