/* Declarations that are just enough to compile the Arduino example. This is not the Arduino core. */
#include <stddef.h>
#include <stdint.h>

enum { OUTPUT, LED_BUILTIN };

struct Stream {
    void begin(unsigned long baud);
    int available();
    int peek();
    int read();
    size_t write(const uint8_t *bytes, size_t length);
};

extern Stream Serial;
unsigned long millis();
void pinMode(int pin, int mode);
void digitalWrite(int pin, bool level);
