"""Frame codecs: bytes in, readings out. A link says who sent a payload; a sensor says what the payload means."""
