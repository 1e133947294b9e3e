# sensor_msgs/Range, with one topic for each pair of radios. Change `topic` to fit the driver's names,
# and name the vehicle's radio under `tags`. Where a topic names only one radio, leave out {from}.
/**:
  ros__parameters:
    input:
      ranges:
        type: sensor_msgs/msg/Range
        topic: uwb/{from}/{to}
        range: range
