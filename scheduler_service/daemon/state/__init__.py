"""What the daemon knows of the plant. Each stored fact has one owner here."""
