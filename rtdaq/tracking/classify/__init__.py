"""What a fitted source is: its principal values, its shape, its library match and its rank."""
