"""What the live page draws. Each part is bounded, and worked out only while someone looks."""
