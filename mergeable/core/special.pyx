"""The beta, gamma, Poisson and negative binomial distributions, from which bounds are made.

Each function takes numbers and gives a float, or takes arrays, which are broadcast, and gives an
array. Shapes are from 1/2 up. An argument outside its range gives NaN.

All four distributions come from one, the beta. The gamma is its limit as one shape grows, the
negative binomial's tail is a tail of the beta, and the Poisson is a limit of the negative binomial.
"""

from libc.math cimport INFINITY, M_PI, NAN, copysign, exp, fabs, log, log1p, sqrt, tgamma

import numpy as np

# With a shape this large, a distribution equals its limit in every digit of a float.
cdef double ENDLESS = 1e30

# This is a point x of the distribution Beta(a, b). It is held as its odds, x / (1 - x), since
# those keep their digits both near 0 and near 1.
cdef struct Point:
    double a
    double b
    double odds

ctypedef double (*Formula)(double, double, double) noexcept nogil


def beta_quantile(a, b, chance):
    """The value that a Beta(a, b) variable stays below with this chance."""
    return evaluate(beta_quantile_of, a, b, chance)


def gamma_quantile(shape, chance):
    """The value that a Gamma(shape) variable stays below with this chance."""
    return evaluate(gamma_quantile_of, shape, ENDLESS, chance)


def gamma_below(shape, x):
    """The chance that a Gamma(shape) variable is below x."""
    return evaluate(gamma_tail_of, shape, x, -1)


def gamma_above(shape, x):
    """The chance that a Gamma(shape) variable is above x."""
    return evaluate(gamma_tail_of, shape, x, 1)


def negative_binomial_quantile(successes, p, chance):
    """How many failures at most come before so many successes, with this chance.

    A trial succeeds with probability p. The result runs smoothly between whole numbers, so the
    caller rounds it the way that is safe. Its ceiling is the usual quantile.
    """
    return evaluate(negative_binomial_quantile_of, successes, p, chance)


def poisson_quantile(mean, chance):
    """The count that a Poisson variable does not pass, with this chance.

    The result runs smoothly between whole numbers, and its ceiling is the usual quantile.
    """
    return evaluate(poisson_quantile_of, ENDLESS, mean, chance)


cdef evaluate(Formula formula, first, second, third):
    if is_number(first) and is_number(second) and is_number(third):
        return formula(first, second, third)
    arguments = np.array(np.broadcast_arrays(first, second, third), np.float64, order="C")
    results = np.empty(arguments.shape[1:])
    cdef const double[:, ::1] given = arguments.reshape(3, results.size)
    cdef double[::1] found = results.reshape(results.size)
    cdef Py_ssize_t i
    with nogil:
        for i in range(found.shape[0]):
            found[i] = formula(given[0, i], given[1, i], given[2, i])
    return results[()]


cdef bint is_number(argument) noexcept:
    return isinstance(argument, (int, float))


cdef double beta_quantile_of(double a, double b, double chance) noexcept nogil:
    return 1 / (1 + 1 / odds_at(a, b, chance))


cdef double gamma_quantile_of(double shape, double endless, double chance) noexcept nogil:
    return endless * odds_at(shape, endless, chance)


cdef double gamma_tail_of(double shape, double x, double side) noexcept nogil:
    """The side is -1 for the lower tail, and 1 for the upper."""
    if not (shape > 0 and x >= 0):
        return NAN
    if x == 0 or x > ENDLESS:
        return (x == 0) == (side > 0)
    cdef double logit = logit_below(Point(shape, ENDLESS, x / ENDLESS))
    return 1 / (1 + exp(side * logit))


cdef double negative_binomial_quantile_of(double successes, double p, double chance) noexcept nogil:
    return failures_at(successes, p / (1 - p), chance)


cdef double poisson_quantile_of(double endless, double mean, double chance) noexcept nogil:
    return failures_at(endless, endless / mean if mean else INFINITY, chance)


# Quantiles


cdef double odds_at(double a, double b, double chance) noexcept nogil:
    """The odds of the point that has this chance below it."""
    if not (a > 0 and b > 0 and 0 <= chance <= 1):
        return NAN
    if chance == 0 or chance == 1:
        return INFINITY if chance else 0
    cdef Point point = Point(a, b, a / b * rough_factor(a, b, chance))
    return solve(&point, &point.odds, 0, chance)


cdef double failures_at(double successes, double odds, double chance) noexcept nogil:
    """At most f failures have the chance that lies below these odds in Beta(successes, f + 1)."""
    if not (successes > 0 and odds >= 0 and 0 <= chance <= 1):
        return NAN
    if chance == 0 or odds == INFINITY:
        return 0
    if chance == 1 or odds == 0:
        return INFINITY
    cdef double mean = successes / odds
    cdef double guess = mean * rough_factor(successes, mean + 1, chance)
    cdef Point point = Point(successes, max(guess, 1), odds)
    return solve(&point, &point.b, 1, chance) - 1


cdef double rough_factor(double a, double b, double chance) noexcept nogil:
    """About how many times a / b the odds of a quantile are, by Cornish and Fisher's expansion."""
    # This is Hastings's approximation to the normal quantile.
    cdef double t = sqrt(-2 * log(min(chance, 1 - chance)))
    cdef double z = t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))
    z = copysign(min(z, 8), chance - 0.5)
    return exp(z * sqrt(1 / a + 1 / b) + (z * z + 2) / 6 * (1 / b - 1 / a))


cdef double solve(Point* point, double* unknown, double least, double chance) noexcept nogil:
    """Move one field of the point, its odds or its b, until the point has this chance below it.

    This is the secant method on the logit of the chance against the logarithm of the field. That
    curve rises and is nearly straight, so about four steps are enough.
    """
    cdef double target = log(chance) - log1p(-chance)
    cdef double logit = logit_below(point[0])
    cdef double miss = logit - target
    # The first slope is the density over the product of the two tails.
    cdef double log_tails = -fabs(logit) - 2 * log1p(exp(-fabs(logit)))
    cdef double slope = exp(log_density(point[0]) - log_tails)
    cdef double last_miss = 1
    cdef double last, step
    for _ in range(1000):
        last = unknown[0]
        step = max(-2, min(-miss / slope, 2))
        unknown[0] = max(last * exp(step), least)
        if unknown[0] == last or fabs(miss) * max(fabs(last_miss), fabs(miss)) < 1e-14:
            break
        last_miss = miss
        miss = logit_below(point[0]) - target
        if (miss - last_miss) * step > 0:  # Only rounding can make the curve seem to fall.
            slope = (miss - last_miss) / log(unknown[0] / last)
    return unknown[0]


# The beta distribution


cdef double logit_below(Point point) noexcept nogil:
    """The logarithm of the chance below a point over the chance above it."""
    cdef double x = point.odds / (1 + point.odds)
    cdef double y = 1 / (1 + point.odds)
    cdef bint is_low = point.a * y >= point.b * x
    cdef double ratio = (
        density_over_tail(point.a, point.b, x, y)
        if is_low
        else density_over_tail(point.b, point.a, y, x)
    )
    cdef double log_tail = log_density(point) - log(ratio)
    cdef double logit = log_tail - log1p(-exp(log_tail))
    return logit if is_low else -logit


cdef double density_over_tail(double a, double b, double x, double y) noexcept nogil:
    """The density of the log odds over the chance below x, where x = 1 - y is below the mean.

    This is the continued fraction of DiDonato and Morris, "Significant digit computation of the
    incomplete beta function ratios", 1992, by Lentz's method. It keeps its digits for any shapes.
    """
    cdef double gap = a * y - b * x + 1
    cdef double value = a * gap / (a + 1)
    cdef double upper = value  # This is the ratio of the last two numerators of the convergents.
    cdef double lower = 0  # This is the inverse of that ratio for their denominators.
    cdef double m = 0
    cdef double scale, shared, numerator, denominator
    while True:
        m += 1
        scale = x / (a + 2 * m - 1)
        shared = m * (b - m) * scale
        numerator = (a + m - 1) * (a + b + m - 1) * scale * shared
        denominator = m + shared + (a + m) * (gap + m * (1 + y)) / (a + 2 * m + 1)
        upper = denominator + numerator / upper
        lower = 1 / (denominator + numerator * lower)
        value *= upper * lower
        if not fabs(upper * lower - 1) > 1e-15:
            return value


cdef double log_density(Point point) noexcept nogil:
    """The logarithm of x^a (1 - x)^b / B(a, b), which is the density of the log odds.

    Stirling's formula is taken out of each gamma function, so that no large terms cancel.
    """
    cdef double a = point.a
    cdef double b = point.b
    cdef double x = point.odds / (1 + point.odds)
    cdef double y = 1 / (1 + point.odds)
    cdef double gap = a * y - b * x
    return (
        a * (log1p(-gap / a) if gap < a / 2 else log(x * (a + b) / a))
        + b * (log1p(gap / b) if -gap < b / 2 else log(y * (a + b) / b))
        + log(a / (a + b) * b / (2 * M_PI)) / 2
        + (stirling_error(a + b) - stirling_error(a) - stirling_error(b))
    )


cdef double stirling_error(double x) noexcept nogil:
    """How far the logarithm of the gamma function is above Stirling's formula for it."""
    if x < 15:
        return log(tgamma(x) * sqrt(x / (2 * M_PI))) - x * log(x) + x
    cdef double s = 1 / (x * x)
    return (1 / 12.0 - s * (1 / 360.0 - s * (1 / 1260.0 - s * (1 / 1680.0 - s / 1188)))) / x
