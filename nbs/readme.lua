-- README.md lies above nbs/, and is read without the site. So its links go to the notebooks themselves.
function Link(link)
  if link.target:match("^/reference/python.html") then
    return link.content
  elseif link.target:match("^[%w_/]+%.ipynb") then
    link.target = "nbs/" .. link.target
  end
  return link
end

-- GitHub drops Quarto's `fig-alt`, so it becomes the image's own text.
function Image(image)
  return pandoc.Image(image.attributes["fig-alt"] or image.caption, image.src)
end
