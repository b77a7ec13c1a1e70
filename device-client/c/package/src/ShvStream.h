/* The device on an Arduino Stream, such as Serial. */
#ifndef SHV_STREAM_H
#define SHV_STREAM_H

#include <Arduino.h>

#include "shv.h"

template <size_t ReceiveSize = 192, size_t TransmitSize = 320, bool HasSlots = false> class ShvStream {
  public:
    /* Set the login, the device ID and whatever else you need here, before begin. */
    shv_config config;

    template <size_t Count>
    ShvStream(const shv_node (&nodes)[Count], const char *name, const char *version) : config() {
        config.config_size = sizeof(shv_config);
        config.node_size = sizeof(shv_node);
        config.nodes = nodes;
        config.node_count = Count;
        config.name = name;
        config.version = version;
        config.link = HasSlots ? &shv_serial_with_slots : &shv_serial;
        config.receive_size = ReceiveSize;
        config.transmit_size = TransmitSize;
        config.millis = [](void *) -> uint32_t { return static_cast<uint32_t>(millis()); };
        config.write = [](void *stream, const uint8_t *bytes, size_t length) -> size_t {
            return static_cast<Stream *>(stream)->write(bytes, length);
        };
    }

    /* Returns SHV_OK or an error. The stream becomes the `context` of the configuration. */
    int32_t begin(Stream &stream) {
        config.context = &stream;
        return shv_start(&config, memory_, sizeof memory_, &device_);
    }

    /* Call it in loop(). */
    void poll() {
        Stream *stream = static_cast<Stream *>(config.context);
        for (int count = device_ != nullptr ? stream->available() : 0; count > 0; count--) {
            const uint8_t byte = static_cast<uint8_t>(stream->peek());
            if (shv_receive(device_, &byte, 1) != 1) {
                break;
            }
            stream->read();
        }
        shv_poll(device_);
    }

    /* For shv_changed and the other functions. */
    shv_device *device() const { return device_; }

  private:
    shv_device *device_ = nullptr;
    uint8_t
        memory_[HasSlots ? SHV_MEMORY_WITH_SLOTS(ReceiveSize + TransmitSize) : SHV_MEMORY(ReceiveSize + TransmitSize)];
};

#endif
