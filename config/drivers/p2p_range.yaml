# range_msgs/P2PRange, which also carries ranges between fixed radios.
# The vehicle may be the source or the destination. Name its radio by its id, as in `tags: {1: [0.0, 0.0, 0.0]}`.
/**:
  ros__parameters:
    input:
      ranges:
        type: range_msgs/msg/P2PRange
        range: range
        from: source_id
        to: destination_id
        variance: variance
