// C++'s own kinds of types, to trace.

namespace shop {

enum class Colour : unsigned char { Red = 1, Green = 200 };

struct Item {
    long id;
};

class Basket : public Item {
  public:
    Colour colour;
    __attribute__((noinline)) int add(const Item &item, bool is_gift);
};

int baskets = 3;

int Basket::add(const Item &item, bool is_gift) {
    __asm__ volatile("" : : "r"(this), "r"(&item), "r"(is_gift) : "memory");
    return static_cast<int>(id - item.id);
}

} // namespace shop

int main(int count, char **) {
    shop::Basket basket{};
    basket.id = 10;
    basket.colour = shop::Colour::Green;
    return basket.add(shop::Item{14}, count > 0) + 4;
}
