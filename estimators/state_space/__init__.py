"""The state-space assessment model (SAM; Nielsen and Berg 2014), in which N and F vary at random."""
