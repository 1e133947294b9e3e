uint16 address
uint32 distance_mm
