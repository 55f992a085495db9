"""What matters once there is too much to do: each tenant's share, and which jobs can still be in time."""
