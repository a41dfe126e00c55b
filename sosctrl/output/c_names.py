"""The names that a C function cannot have."""

import re

from sosctrl.errors import InputError

_KEYWORDS = """alignas alignof asm auto bool break case char const constexpr continue default do double else enum extern
false float for goto if inline int linux long main nullptr register restrict return short signed sizeof static
static_assert struct switch thread_local true typedef typeof typeof_unqual union unix unsigned void volatile while
catch class delete friend namespace new operator private protected public template this throw try using virtual"""
# Each also with f, l or a width after it. math.h declares the Bessel functions and others that C itself does not have.
_MATH = """acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh drem erf erfc exp exp10 exp2 expm1 fabs
fdim finite floor fma fmax fmin fmod fpclassify frexp gamma hypot ilogb isfinite isgreater isgreaterequal isinf isless
islessequal islessgreater isnan isnormal isunordered j0 j1 jn ldexp lgamma llrint llround log log10 log1p log2 logb
lrint lround modf nan nearbyint nextafter nextdown nexttoward nextup pow pow10 remainder remquo rint round roundeven
scalb scalbln scalbn signbit significand sin sincos sinh sqrt tan tanh tgamma trunc y0 y1 yn
cabs cacos cacosh carg casin casinh catan catanh ccos ccosh cexp cimag clog conj cpow cproj creal csin csinh csqrt
ctan ctanh"""
# Compilers know these without any header, and a definition would replace the library's own.
_LIBRARY = """abort abs alloca bcmp bcopy bzero calloc exit ffs fork fprintf fputc fputs free fscanf fwrite index
isalnum isalpha isascii isdigit islower isspace isupper labs llabs malloc memchr memcmp memcpy memmove memset printf
putc putchar puts realloc rindex scanf signgam snprintf sprintf sscanf strcat strchr strcmp strcpy strlen strncmp
strncpy strstr tolower toupper float_t double_t math_errhandling NAN INFINITY NULL MAXFLOAT"""
_RESERVED = re.compile(
    "|".join([*_KEYWORDS.split(), *_LIBRARY.split(), rf"({'|'.join(_MATH.split())})([fl]|f\d+x?)?(_r)?"])
    + r"|_[A-Z_]\w*|(M|FP|MATH)_[A-Z0-9_]+|HUGE_VAL\w*"
)


def check_identifier(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise InputError(f"name: {name!r} is not a C identifier")
    if _RESERVED.fullmatch(name):
        raise InputError(f"name: C or its library already uses {name!r}; choose another, such as 'law_{name}'")
