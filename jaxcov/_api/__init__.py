"""The public functions, which validate their input once and pass it to the lower layers."""
