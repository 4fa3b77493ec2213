// Throws exceptions through traced functions, and catches them in one.

#include <cstdio>

// The compiler may neither inline nor copy it.
#define KEPT __attribute__((noinline, used, visibility("default")))

namespace shop {

KEPT int risky(int number) {
    if (number % 2 != 0) {
        throw number;
    }
    return number;
}

KEPT int careful(int number) {
    try {
        return risky(number) + 100;
    } catch (int thrown) {
        return -thrown;
    }
}

} // namespace shop

int main(int count, char ** /*words*/) {
    int sum = 0;
    for (int number = count; number < count + 4; number++) {
        sum += shop::careful(number);
    }
    std::printf("sum %d\n", sum);
}
