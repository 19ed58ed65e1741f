"""Mistakes with indices, shared classes, space and closed forms get their line and a remedy."""

import pytest
from test_equations_mistakes import assert_refused

PATCHES = "index k, l = 1..3\nspecies N[k] = 1\ntrait x = 0.5\nr = 1\nK[k] = [1, 2, 3]\n"
FLOW = f"{PATCHES}dN[i, k]/dt = N[i, k]\n"
PAIR = "species H: S = 1, I = 1\nspecies P: I = 1\ntrait x of H = 1\ndS[i]/dt = S[i]\n"
SPACE = "space z, y, w in [0, 1]\nspecies N[z] = 1\n"


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("«N[i, k + 1]»", "At k = 3 the index of N[i, k + 1] is 4, past the end of 1..3"),
        ("if(k > 1, 0, «N[i, k - 1]»)", "At k = 1"),
        ("if(k > 1 or N > 1, «N[i, k - 1]», 0)", "`ring`"),
        ("N[i, k] * «K[4]»", "past the end"),
        ("N[i, k] * «g[k - 1]»\ng[k] = k^2", "past the end"),
        ("N[i, «k / 2»]", "whole number"),
        ("N[i, «r»]", "fixed as the text is read"),
        ("N[i, k] * K[«l»]", "No sum binds the index l"),
        ("N[i, k] * K[«q»]", "not declared as one"),
        ("N[i, «q»]", "not declared as one"),
        ("N[i, k] * «K»", "so write K[k]"),
        ("«N[i, k, l]»", "so write N[i, k]"),
        ("N[i, k] * «N[q]»", "outside any sum"),
        ("N[i, k] * «sum(N[k])»", "no index of its own"),
        ("N[i, k] * «sum(x[q])»", "needs a density with [q]"),
        ("N[i, k] * c\nc = «sum(K[k] * N[l])»", "could run over k"),
        ("N[i, k] * «sum[k](N[l])»", "runs over l"),
        ("N[i, k] * «N[i, k]»", "write N[k] for their total"),
        ("N[i, k] + «N[k]»", "write N[i, k] for them"),
        ("«N[i, k](t - 2)»", "stage of age"),
        ("«diffusion(1, N[i, k])»", "space z in [0, 1]"),
    ],
)
def test_on_a_right_side(right, words):
    assert_refused(f"{PATCHES}dN[i, k]/dt = {right}", words)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FLOW + "Q[k] = «[1, 2]»", "has 2 values, but k = 1..3 needs 3"),
        (FLOW + "M[k, l] = [[1, 2, 3], «4», [1, 2, 3]]", "needs to be a list"),
        (FLOW + "«K[1]» = 4", "K[k] = [100, 40, 20]"),
        (FLOW + "trait a[k] = «[0.2, 0.3, 0.4]» in simplex", "sum to 1"),
        (FLOW + "trait a = «1» in simplex", "need an index"),
        (FLOW + "trait a[k] = 1 in «simplx»", "in simplex"),
        (FLOW + "trait «a[k, l]» = 1", "one index at most"),
        (FLOW + "index m = «1..2.5»", "two whole numbers"),
        (FLOW + "index m = «1..1e12»", "the limit is 5,000"),
        (FLOW + "index m = 1..«x»", "cannot depend on 'x'"),
        (FLOW + "index «j» = 1..2", "reserved"),
        (FLOW + "index m = 1«:»2", "`index k = 1..30`"),
        (FLOW + "index p, q = 1..100\nvariable «R[p, q]» = 1\ndR[p, q]/dt = 0", "10,003 classes"),
        (FLOW + "index a, b, c = 1..999\nvariable R = 1\ndR/dt = «sum(a * b * c)»", "The limit"),
        (FLOW + "variable R[«q»] = 1\ndR[q]/dt = 0", "only declared indices"),
        (FLOW + "«dN[i, 4]»/dt = 0", "past the end"),
        (FLOW + "«dN[i, l]»/dt = 0", "two equations"),
        (PATCHES + "dN[i, «k + 1»]/dt = 0", "Shift those on the right"),
        (PATCHES + "«dN[k]»/dt = 0", "Write N[i, k] on the left"),
        ("index k = 1..3\nspecies «N[k]» = 1\ndN[i, 1]/dt = 0", "no equation for k = 2"),
        (FLOW + "variable R[k, l] = 1\ndR[1, l]/dt = 0\n«dR[k, 1]»/dt = 0", "what they share"),
        (FLOW + "noise «e[k]» = switching([0, 1], [1, 0])", "one chain"),
        (PAIR + "dI[i, j]/dt = «S[i] * I» - I[i, j]", "one of 'P' with [j]"),
        (PAIR + "dI[i, j]/dt = «I[j, i]»", "first index is of 'H'"),
        (PAIR + "dI[i, j]/dt = «I[i]»", "write I[i, j]"),
        (PAIR + "dI[i, j]/dt = I[i, j] * «x[j]»", "A trait has one species"),
        (PAIR + "«dI[i]»/dt = 0", "as in I[i, j]"),
        (PAIR + "dI[i, j]/dt = 0\nspecies Q: «I» = 1", "third species"),
        ("species H: I = 1\nspecies P: I = «2»\ndI[i, j]/dt = 0", "one start"),
        (SPACE + "dN[i, z]/dt = N[i, «z + 0.1»]", "write a kernel"),
        (SPACE + "dN[i, z]/dt = diffusion(«N[i, z]», 1)", "coefficient comes first"),
        (SPACE + "dN[i, z]/dt = sum(N[i, y] * «sum(exp(z * y * w))»)", "two places"),
        (SPACE + "dN[i, z]/dt = 0\nspace «u» in [0, 1]", "one axis of space"),
        (SPACE + "dN[i, z]/dt = 0\ntrait x[«z»] = 1", "function of space"),
        ("space z in [«1, 0»]\nspecies N[z] = 1\ndN[i, z]/dt = 0", "lower one first"),
        ("space «z» in [0, 1]\nspecies N = 1\ndN[i]/dt = 0", "Nothing lies in this space"),
        ("fitness = x[i] * «t»\ntrait x = 1", "cannot depend on the time"),
        ("fitness = x[i]\ntrait x = 1\nvariable «R» = 1\ndR/dt = 0", "no dynamics"),
        ("«fitness» = r\nr = 1", "no trait"),
    ],
)
def test_in_a_line(text, words):
    assert_refused(text, words)
