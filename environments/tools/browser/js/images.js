(limit) => {
  const images = [];
  let room = limit;
  for (const { currentSrc, src, alt, naturalWidth, naturalHeight } of document.images) {
    const image = {
      src: currentSrc || src,
      alt: alt.slice(0, 200),
      width: naturalWidth,
      height: naturalHeight,
    };
    if (!image.src.startsWith("http") || image.src.length > 2000) continue;
    if ((room -= JSON.stringify(image).length) < 0) break;
    images.push(image);
  }
  return images;
}
