"""From placed readings to the dig list, for every instrument."""
