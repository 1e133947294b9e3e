# Nooploop LinkTrack through nlink_parser, set to the Node_Frame3 protocol.
# The messages have no header, so ranges are stamped as they arrive.
/**:
  ros__parameters:
    input:
      ranges:
        type: nlink_parser/msg/LinktrackNodeframe3
        topic: nlink_linktrack_nodeframe3
        range: nodes[].dis
        to: nodes[].id
