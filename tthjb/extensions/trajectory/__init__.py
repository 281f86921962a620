"""Policy iteration with V fitted where the closed loop goes, not on the whole box."""
