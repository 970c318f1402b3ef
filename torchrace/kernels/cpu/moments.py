"""Running moments for the CPU kernels, accurate in float32 when the variance is tiny.

The kernels sum deviations from a shift. After each batch of samples the shift moves to the running
mean, and the batch's squares join the total, so no sum ever holds a large square to be cancelled.
"""

from torchrace.kernels.cpu.simd import Vector, inline

SAMPLES_PER_MERGE = 128


@inline
def recentre(shift: Vector, total: Vector, count: int) -> tuple[Vector, Vector, Vector]:
    """The new shift, the distance it really moved after rounding, and the sum about it."""
    mean = shift + total * (1.0 / count)
    moved = mean - shift
    return mean, moved, total - moved * count


@inline
def recentred_products(products: Vector, a: Vector, b: Vector, count: int) -> Vector:
    """A sum of products about new shifts, given the `recentre` results of its two variables."""
    return products - (a[1] * (b[1] * count + b[2]) + b[1] * a[2])


@inline
def covariance(products: Vector, total_a: Vector, total_b: Vector, count: int) -> Vector:
    return (products - total_a * total_b * (1.0 / count)) * (1.0 / (count - 1))
