"""The driver: runs compiled chains in chunks, grows their slots and decides when to stop."""
