"""What is known of the columns without their values: their labels, and where they lie."""
