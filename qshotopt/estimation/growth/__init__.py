"""The structure of a circuit that grows: its register, its gates on a device, and what tells the next gate's worth."""
