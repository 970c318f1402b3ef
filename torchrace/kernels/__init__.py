"""Integrate a system and accumulate its statistics: torch, fused CPU and fused CUDA."""
