/* Functions whose whole body is assembly. It follows the procedure call standard, so it can use every register. */
#ifndef PI_ASSEMBLY_H
#define PI_ASSEMBLY_H

#ifdef __GNUC__
/* GCC adds the code of stack canaries, profilers and sanitizers even to a naked function, where it destroys the
 * arguments and the caller's frame. Each is switched off in the way that the compiler's version knows. */
#ifdef __has_attribute
#define PI_KNOWS(attribute) __has_attribute(attribute)
#else
#define PI_KNOWS(attribute) 0
#endif

#if PI_KNOWS(no_stack_protector)
#define PI_NO_CANARY no_stack_protector,
#elif !defined(__clang__)
#define PI_NO_CANARY optimize("no-stack-protector"),
#else
#define PI_NO_CANARY
#endif

#if PI_KNOWS(no_profile_instrument_function)
#define PI_NO_PROFILE no_profile_instrument_function,
#else
#define PI_NO_PROFILE
#endif

#if PI_KNOWS(no_sanitize_coverage)
#define PI_NO_COVERAGE no_sanitize_coverage,
#else
#define PI_NO_COVERAGE
#endif

#define PI_ASSEMBLY \
    static __attribute__((PI_NO_CANARY PI_NO_PROFILE PI_NO_COVERAGE no_instrument_function, naked, noinline, unused))
#define PI_IN_REGISTER __attribute__((unused))
#endif

#endif
