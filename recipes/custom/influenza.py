"""Influenza among the 763 boys of a school: susceptible, infectious, and in bed."""

import torch
from torch import Tensor, nn

BOYS = 763


class Outbreak(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.contacts = nn.Parameter(torch.tensor(2.5))  # a day
        self.days_infectious = nn.Parameter(torch.tensor(1.0))
        self.days_in_bed = nn.Parameter(torch.tensor(2.0))
        self.first_cases = nn.Parameter(torch.tensor(1.0))

    def start(self) -> Tensor:
        return torch.stack([BOYS - self.first_cases, self.first_cases, 0 * self.first_cases])

    def forward(self, t: Tensor, boys: Tensor) -> Tensor:
        susceptible, infectious, in_bed = boys
        infected = self.contacts * susceptible * infectious / BOYS
        confined = infectious / self.days_infectious
        return torch.stack([-infected, infected - confined, confined - in_bed / self.days_in_bed])


def in_bed(boys: Tensor) -> Tensor:
    return boys[2]
