"""From a user's table to checked values on a device, and on to their moments."""
