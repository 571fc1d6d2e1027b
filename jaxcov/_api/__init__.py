"""The public functions. Each reads and checks its input once, then hands checked data down."""
