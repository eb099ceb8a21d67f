"""What answers each episode: its policy, and the making and keeping of those."""
