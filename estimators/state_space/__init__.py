"""The state-space assessment model (SAM; Nielsen and Berg 2014), with random N and F."""
