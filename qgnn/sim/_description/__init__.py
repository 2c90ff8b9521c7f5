"""What a circuit is: its gates, its angles and its noise. Nothing here runs one."""
