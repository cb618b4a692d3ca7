"""What a user describes: durations, arrivals, policies and queues. Imports no other layer."""
