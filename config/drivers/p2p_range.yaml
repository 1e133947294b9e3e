# range_msgs/P2PRange, which also carries ranges between fixed radios.
# Name the vehicle's radio by its source_id, as in `tags: {1: [0.0, 0.0, 0.0]}`.
/**:
  ros__parameters:
    input:
      ranges:
        type: range_msgs/msg/P2PRange
        range: range
        from: source_id
        to: destination_id
        variance: variance
