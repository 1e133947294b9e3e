# Nooploop LinkTrack through nlink_parser, set to the Tag_Frame0 protocol.
# A radio's id is its place in the array, 0 to 7. Places that read zero are left out.
/**:
  ros__parameters:
    input:
      ranges:
        type: nlink_parser/msg/LinktrackTagframe0
        topic: nlink_linktrack_tagframe0
        range: dis_arr[]
        valid: dis_arr[]
