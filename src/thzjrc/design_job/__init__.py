"""From a user's channels, pilots or echoes to beams."""
