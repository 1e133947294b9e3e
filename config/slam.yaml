# Parameters of slam_node, `ro_slam live` and `ro_slam replay`. Copy this file and describe your site.
# As it stands it holds only defaults: no anchors, and the map's origin where the flight starts.
# The sensors' noise and calibration are learned in flight.
# docs/parameters.md and docs/ros.md list every key.
/**:
  ros__parameters:
    # A UWB radio on a serial port, and an autopilot on another: docs/first-flight.md.
    # input:
    #   ranges: {device: /dev/ttyACM0}
    # autopilot: {output: mavlink, link: "serial:/dev/ttyAMA0:921600"}

    # Radios whose places you know, as [x, y, z] in metres. Four, not in one plane, fix the frame.
    # anchors:
    #   a1: [0.0, 0.0, 0.3]
    #   a2: [20.0, 0.0, 3.0]
    #   a3: [20.0, 20.0, 0.3]
    #   a4: [0.0, 20.0, 3.0]

    # The radios on the vehicle, by the ids that their driver gives, in the body frame.
    # tags:
    #   robot: [0.0, 0.0, 0.0]

    # With no anchors, three beacons can give every flight the same coordinates.
    # frame: {origin: b1, x_axis: b2, y_side: b3}

    # Left out, the start is found from the anchors.
    # start:
    #   position: [0.0, 0.0, 0.0]
    #   yaw: 0.0

    map:
      # load: /path/to/map.yaml
      save: map.yaml  # where ~/save_map writes

    map_frame: map
    odom_frame: odom
    base_link_frame: base_link
    publish_tf: true
    frequency: 30.0
