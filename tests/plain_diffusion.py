"""Darcy's law as a user's own model. Importing this module registers it."""

import ufl

import darcyx

PLAIN_DIFFUSION = "plain-diffusion"


@darcyx.register(PLAIN_DIFFUSION)
class PlainDiffusion(darcyx.FormModel):
    def flux(self, h):
        return -self.material["conductivity"] * ufl.grad(h)

    def residual(self, h, v):
        return -ufl.dot(self.flux(h), ufl.grad(v)) * self.dx
