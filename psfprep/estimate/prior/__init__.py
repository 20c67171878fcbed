"""What the field of a head is like, before any is measured."""
