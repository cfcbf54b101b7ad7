"""What the pumps and valves do, and which of them are out of service."""
