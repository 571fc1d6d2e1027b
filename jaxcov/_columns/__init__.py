"""What is known of the columns without their values."""
