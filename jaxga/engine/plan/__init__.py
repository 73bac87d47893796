"""What was asked, and how it lies on the devices."""
