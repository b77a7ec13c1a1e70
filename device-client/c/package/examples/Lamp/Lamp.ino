// Run `shvhub serve PORT`, and then `shvhub set devices/lamp/led on`.

#include <ShvStream.h>

bool led;
const shv_node nodes[] = {SHV_BOOL("led", led, SHV_READ_WRITE)};
ShvStream<> shv(nodes, "lamp", "1.0.0");

void shv_panic() {
    for (;;) {
    }
}

void setup() {
    pinMode(LED_BUILTIN, OUTPUT);
    Serial.begin(115200);
    shv.config.device_id = "lamp";
    shv.begin(Serial);
}

void loop() {
    shv.poll();
    digitalWrite(LED_BUILTIN, led);
}
