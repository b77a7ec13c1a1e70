name: shv
build:
  cmake: zephyr
