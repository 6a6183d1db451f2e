"""The methods that come with jasr."""
