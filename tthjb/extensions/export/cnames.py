"""Names that an exported C function cannot have."""

import re

_KEYWORDS = """alignas alignof asm auto bool break case char const constexpr continue default do
double else enum extern false float for goto if inline int linux long main nullptr register restrict
return short signed sizeof static static_assert struct switch thread_local true typedef typeof union
unix unsigned void volatile while"""

# <math.h> with its POSIX and GNU additions. Each also comes with suffixes for other precisions.
_MATHS = """acos acosh asin asinh atan atan2 atanh canonicalize cbrt ceil copysign cos cosh drem erf
erfc exp exp10 exp2 expm1 fabs fdim finite floor fma fmax fmaxmag fmin fminmag fmod fpclassify frexp
fromfp fromfpx gamma getpayload hypot ilogb iscanonical iseqsig isfinite isgreater isgreaterequal
isinf isless islessequal islessgreater isnan isnormal issignaling issubnormal isunordered iszero j0
j1 jn ldexp lgamma llogb llrint llround log log10 log1p log2 logb lrint lround modf nan nearbyint
nextafter nextdown nexttoward nextup pow pow10 remainder remquo rint round roundeven scalb scalbln
scalbn setpayload signbit significand sin sincos sinh sqrt tan tanh tgamma totalorder trunc ufromfp
y0 y1 yn [fd](add|sub|mul|div|fma|sqrt) f(max|min)imum(_mag)?(_num)? (a?(sin|cos|tan)|atan2)pi
cabs cacosh? carg casinh? catanh? ccosh? cexp cimag clog conj cpow cproj creal
csinh? csqrt ctanh?"""

# Its constants and types, and the rest of the C library, which compilers and linkers also know.
_LIBRARY = r"""(FP|M|MATH|HUGE)_\w+ HUGE INFINITY NAN MAXFLOAT math_errhandling signgam \w+_t
abort alloca [ac]?l*abs a?to(f|i|l|ll) bcmp bcopy bzero [cm]alloc realloc aligned_alloc free exit
exec[lv][ep]? ffsl* fork index rindex [a-z]*(printf|scanf)
f?(put|get)(c|s|char) f(open|close|read|write)
is(w?(alnum|alpha|blank|cntrl|x?digit|graph|lower|print|punct|space|upper)|ascii) tow?(lower|upper)
mem(chr|cmp|p?cpy|move|set) str(n?(cat|cmp|cpy|dup|len|casecmp)|r?chr|c?spn|ftime|pbrk|str) stpn?cpy
s?rand random qsort bsearch time clock signal raise system getenv errno
l*div read write open close"""

_TAKEN = re.compile(
    "|".join([*_KEYWORDS.split(), *_LIBRARY.split()])
    + f"|({'|'.join(_MATHS.split())})(f|l|[fd](16|32|64|128)x?)?(_r)?"
)


def require_free(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII) or _TAKEN.fullmatch(name):
        raise ValueError(
            f"name must be a C identifier that neither C nor its library uses, not {name!r}"
        )
