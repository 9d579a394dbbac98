"""Each method, line by line from its equations, on one flat NumPy vector. Each yields x_1, x_2, …"""

import numpy as np

from tests.optim.problem import BATCHES, START, STEPS, grad, prox


def euclidean(x, v, eta):
    return prox(x - eta * v, eta)


def pstorm(
    lr=4 ** (1 / 3) / 8, lipschitz=1.0, lr_power=1 / 3, momentum=None, move=euclidean, x=START, clip=None
):
    def eta(k):
        return lr / (k + 4) ** lr_power

    def beta(k):
        square = eta(k) ** 2 * lipschitz**2
        return min((1 + 24 * square - eta(k + 1) / eta(k)) / (1 + 4 * square), 1)

    d, previous = grad(x, BATCHES[0]), x
    for k in range(STEPS):
        if k:
            keep = 1 - beta(k - 1) if momentum is None else momentum
            d = grad(x, BATCHES[k]) + keep * (d - grad(previous, BATCHES[k]))
        v = d if clip is None else d * min(1, clip / np.linalg.norm(d))
        previous, x = x, move(x, v, eta(k))
        yield x


def sgd(lr, lr_power):
    x = START
    for k in range(STEPS):
        x = euclidean(x, grad(x, BATCHES[k]), lr / (k + 1) ** lr_power)
        yield x


def adamw(lr, weight_decay, correction, beta1=0.9, beta2=0.999, eps=1e-8):
    x = previous = START
    m = v = 0
    for k in range(STEPS):
        g = grad(x, BATCHES[k])
        c = g + correction * beta1 / (1 - beta1) * (g - grad(previous, BATCHES[k]))
        m, v = beta1 * m + (1 - beta1) * c, beta2 * v + (1 - beta2) * c**2
        u = lr / (np.sqrt(v / (1 - beta2 ** (k + 1))) + eps)
        previous, x = x, near_prox(x * (1 - lr * weight_decay) - u * m / (1 - beta1 ** (k + 1)), u, lr)
        yield x


def near_prox(y, u, lr):
    return np.clip(prox(y, u), y - 2 * lr, y + 2 * lr)


def adam_move(beta1=0.9, beta2=0.999, eps=1e-8):
    """A ``move`` in Adam's metric, for any of the estimates."""
    m = v = k = 0

    def move(x, estimate, lr):
        nonlocal m, v, k
        m, v, k = beta1 * m + (1 - beta1) * estimate, beta2 * v + (1 - beta2) * estimate**2, k + 1
        u = lr / (np.sqrt(v / (1 - beta2**k)) + eps)
        return near_prox(x - u * m / (1 - beta1**k), u, lr)

    return move


def shampoo(x, gradient, lr, weight_decay, l1, max_factor_size, beta1=0.9, beta2=0.99, eps=1e-8):
    """On one matrix, with H written out as a dense operator. ``gradient`` takes x and the step's number."""
    sizes = x.shape
    bases = [np.eye(size) for size in sizes]
    factors = [np.zeros((size, size)) for size in sizes]
    variances = [np.zeros(size) for size in sizes]
    m, xi, u = np.zeros((3, *sizes))

    def floored(side):
        return variances[side] + 1e-4 * variances[side].mean()

    def shares(side):
        return (
            floored(side) / variances[side].mean() if variances[side].any() else np.full(sizes[side], 1.0001)
        )

    for k in range(STEPS):
        g = gradient(x, k)
        m = beta1 * m + (1 - beta1) * g
        momentum = beta1 * m / (1 - beta1 ** (k + 1)) + (1 - beta1) * g
        for side, size in enumerate(sizes):
            if size <= max_factor_size and k in (1, 2, 4, 10, 20):
                image = (factors[side] / factors[side].diagonal().mean() + 1e-6 * np.eye(size)) @ bases[side]
                new = np.linalg.qr(image[:, np.argsort(-(bases[side].T @ image).diagonal())]).Q
                variances[side], bases[side] = (new.T @ bases[side]) ** 2 @ variances[side], new
        rate = max(1 - beta2, 1 / (k + 1))
        for side, own in enumerate([g, g.T]):
            whitened = own @ bases[1 - side] / np.sqrt(shares(1 - side))
            covariance = whitened @ whitened.T / sizes[1 - side]
            factors[side] += rate * (covariance - factors[side])
            variances[side] += rate * (
                (bases[side].T @ covariance @ bases[side]).diagonal() - variances[side]
            )
        eigenvalues = np.sqrt(np.kron(floored(0), shares(1)))
        h = np.kron(*bases) @ np.diag(eigenvalues + eps) @ np.kron(*bases).T
        x = x * (1 - lr * weight_decay)
        if l1 is None:
            x = x - lr * np.linalg.solve(h, momentum.ravel()).reshape(sizes).clip(-4, 4)
        else:
            rho = (0.2 if max_factor_size else 0.03) * np.exp(np.log(eigenvalues).mean()) + eps
            f = np.linalg.solve(h + rho * np.eye(len(h)), (momentum + xi + rho * u).ravel()).reshape(sizes)
            y = x - lr * (f - xi / rho)
            z = np.clip(np.sign(y) * np.maximum(np.abs(y) - l1 * lr / rho, 0), x - 4 * lr, x + 4 * lr)
            u = (x - z) / lr
            x, xi = z, xi + rho * (u - f)
        yield x


def spiderboost(lr, snapshots, move=euclidean, x=START):
    v = previous = None
    for k in range(STEPS):
        v = grad(x) if k in snapshots else v + grad(x, BATCHES[k]) - grad(previous, BATCHES[k])
        previous, x = x, move(x, v, lr)
        yield x


def hybrid(lr, beta, gamma):
    x, v, previous = START, grad(START), None
    for k in range(STEPS):
        if k:
            xi, zeta = BATCHES[k], BATCHES[STEPS + k]
            v = beta * v + beta * (grad(x, xi) - grad(previous, xi)) + (1 - beta) * grad(x, zeta)
        previous, x = x, (1 - gamma) * x + gamma * euclidean(x, v, lr)
        yield x


def svrg(lr, snapshots, c=1.0, move=euclidean):
    x = START
    for k in range(STEPS):
        if k in snapshots:
            w, g = x, grad(x)
        x = move(x, grad(x, BATCHES[k]) - c * (grad(w, BATCHES[k]) - g), lr)
        yield x


def loopless(lr, refreshes, move=euclidean):
    x = w = START
    for k in range(STEPS):
        v = grad(x, BATCHES[k]) - grad(w, BATCHES[k]) + grad(w)
        w = x if k in refreshes else w
        x = move(x, v, lr)
        yield x


def giprox(lr, m, beta, lam):
    x = START
    for k in range(STEPS):
        if k % m == 0:
            previous, w, g = x, x, grad(x)
        y, z = x + beta * (x - previous), x + lam * (x - previous)
        previous, x = x, euclidean(y, grad(z, BATCHES[k]) - grad(w, BATCHES[k]) + g, lr)
        yield x


def vm_svrg(lr, snapshots, m, b, bounds, omega=1e-6, scalar=False, sarah=False, restarts=None):
    """``restarts`` maps a step to the point that PL-VM-SVRG restarts from."""
    x, u, w, g, previous = START, lr, None, None, None
    for k in range(STEPS):
        if k in (restarts or {}):
            x, u, w = restarts[k], lr, None
        if k in snapshots:
            if w is not None:
                s, y = x - w, grad(x) - g
                low = np.clip(2 * b / m * np.linalg.norm(s) / np.linalg.norm(y), *bounds)
                high = np.clip(2 * b / m * (s @ s) / abs(s @ y), *bounds)
                u = high if scalar else np.clip((s * y + omega * u) / (y * y + omega), low, high)
            w = x
            v = g = grad(x)
        elif sarah:
            v = v + grad(x, BATCHES[k]) - grad(previous, BATCHES[k])
        else:
            v = grad(x, BATCHES[k]) - grad(w, BATCHES[k]) + g
        previous, x = x, euclidean(x, v, u)
        yield x


def lbfgs(lr, estimate, curvature, memory, interval, lr_power=0.0):
    """``estimate(k, x)`` gives v, and ``curvature(k, new mean, old mean)`` gives y."""
    x, old_mean, iterates, pairs = START, START, [], []
    for k in range(STEPS):
        if k and k % interval == 0:
            mean = np.mean(iterates[-interval:], axis=0)
            pairs = [*pairs, (mean - old_mean, curvature(k, mean, old_mean))][-memory:]
            old_mean = mean
        matrix = np.eye(len(x))
        if pairs:
            s, y = pairs[-1]
            matrix *= (y @ y) / (s @ y)
        for s, y in pairs:
            matrix = matrix - np.outer(matrix @ s, matrix @ s) / (s @ matrix @ s) + np.outer(y, y) / (s @ y)
        matrix, v = matrix / (lr / (k + 1) ** lr_power), estimate(k, x)
        z, t = x, 1 / np.linalg.eigvalsh(matrix)[-1]
        while np.abs((following := euclidean(z, v + matrix @ (z - x), t)) - z).max() > 1e-13:
            z = following
        iterates.append(x := following)
        yield x
