"""Reading and writing text, audio and arrays. Internal."""
