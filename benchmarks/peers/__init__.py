"""The methods that fedmix is compared with."""
