/* The active partition, after the header of the image and with room for its signature. */
MEMORY {
    FLASH : ORIGIN = 36K + 256, LENGTH = 47K - 256
    RAM   : ORIGIN = 0x20000000, LENGTH = 16K
}
